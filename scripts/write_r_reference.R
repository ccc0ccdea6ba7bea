# Writes a simulated trial, and what R's survival and estimatr make of it, for the tests.
# Run it from the repository's root: Rscript scripts/write_r_reference.R
library(survival)
library(estimatr)
set.seed(1)

# Lopsided arms, uneven clusters and weights, and times with many ties.
n <- 180
d <- data.frame(z = sample(rep(0:1, c(120, 60))), x = round(rnorm(n), 2))
d$site <- sort(sample(30, n, TRUE))
d$site_z <- sample(rep(0:1, 15))[d$site]
d$cell <- sample(rep(c("N/N", "N/Y", "Y/N", "Y/Y"), c(60, 50, 40, 30)))
d$w <- round(rgamma(n, 4, 4), 2)
d$took <- as.integer(runif(n) < plogis(-3 + 5 * d$z + d$x))
d$y <- round(d$x + d$took + rnorm(30)[d$site] + rnorm(n), 2)
d$sick <- as.integer(runif(n) < plogis(-0.5 - d$z + d$x))
time <- ceiling(rexp(n, exp(d$x / 2 - d$z / 2) / 8))
end <- sample(4:25, n, TRUE)
d$time <- pmin(time, end)
d$event <- as.integer(time <= end)
write.csv(d, "tests/variance/r_trial.csv", row.names = FALSE, quote = FALSE)

rows <- list()
add <- function(case, estimate, std_error) {
  rows[[case]] <<- data.frame(case = case, estimate = estimate, std_error = std_error)
}
term <- function(case, fit, name) add(case, fit$coefficients[[name]], fit$std.error[[name]])
contrast <- function(case, fit, k) add(case, sum(k * coef(fit)), sqrt(drop(k %*% vcov(fit) %*% k)))
hazard <- function(case, fit) add(case, exp(coef(fit)[[1]]), sqrt(vcov(fit)[1, 1]))

hazard("hazard_ratio", coxph(Surv(time, event) ~ z, d, robust = TRUE))
hazard("hazard_ratio, weights", coxph(Surv(time, event) ~ z, d, weights = w, robust = TRUE))
hazard("hazard_ratio, clusters", coxph(Surv(time, event) ~ site_z, d, cluster = site))
cells <- coxph(Surv(time, event) ~ cell, d, robust = TRUE)
add("hazard_ratio, interaction", exp(sum(c(-1, -1, 1) * coef(cells))),
    sqrt(drop(c(-1, -1, 1) %*% vcov(cells) %*% c(-1, -1, 1))))

curves <- survfit(Surv(time, event) ~ z, d)
at <- summary(curves, times = 10)
add("survival", diff(at$surv), sqrt(sum(at$std.err^2)))
means <- summary(curves, rmean = 10)$table
add("restricted_mean", diff(means[, "rmean"]), sqrt(sum(means[, "se(rmean)"]^2)))
at <- summary(survfit(Surv(time, event) ~ z, d, weights = w, robust = TRUE), times = 10)
add("survival, weights", diff(at$surv), sqrt(sum(at$std.err^2)))

term("complier", iv_robust(y ~ took | z, d), "took")
term("weights", lm_robust(y ~ z, d, weights = w), "z")
term("weights, clusters", lm_robust(y ~ site_z, d, weights = w, clusters = site), "site_z")
cells <- lm_robust(y ~ 0 + cell, d)
contrast("main effect", cells, c(-1, -1, 1, 1) / 2)
contrast("interaction", cells, c(1, -1, -1, 1))
contrast("interaction, Lin", lm_robust(y ~ 0 + cell + cell:I(x - mean(x)), d), c(1, -1, -1, 1, 0, 0, 0, 0))
contrast("interaction, OLS", lm_robust(y ~ 0 + cell + x, d), c(1, -1, -1, 1, 0))

risks <- lm_robust(sick ~ 0 + factor(z) + factor(z):I(x - mean(x)), d)
risk <- coef(risks)[1:2]
add("ratio, Lin", risk[[2]] / risk[[1]], sqrt(sum(diag(vcov(risks))[1:2] / risk^2)))

write.csv(do.call(rbind, rows), "tests/variance/r_reference.csv", row.names = FALSE)
