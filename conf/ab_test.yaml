# An A/B test: treat at most 80 households, to learn how the effect varies with the covariates.
assign:
  units: ../data/households.csv
  id: household
  model: age + income + married + family_size + has_ira
  max_treated: 80
  # This gives the single best split. To randomize, which a confidence interval needs, add
  # `draws: 2000` before anyone is treated.
  time_limit: 20
