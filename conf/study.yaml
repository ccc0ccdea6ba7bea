# A whole study: enrol from a pool, randomize, and estimate the effect.
# The households are real survey records. The outcomes are simulated, with a true effect of 1.
name: study
seed: 0

design:                       # whom to enrol: the 120 households that are most informative
  candidates: ../data/households.csv
  model: &covariates age + income + married + family_size + has_ira
  runs: 120
  criterion: I

assign:                       # whom to treat: a random pick from 2,000 balanced assignments
  id: household
  model: *covariates
  treated: 60
  draws: 2000

variance:                     # how sure the estimate is
  model: *covariates
  # Before the experiment, leave out the next three keys. The run then forecasts the power.
  outcomes: ../data/savings_simulated.csv
  treatment: treated          # what each household really got
  outcome: saved
