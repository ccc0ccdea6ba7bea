# Two treatments against usual care, stratified by marital status and retirement account (IRA).
name: three_arms
seed: 0

assign:
  units: ../data/households.csv
  id: household
  where: age < 60
  model: age + income + family_size
  arms: {usual: 2, letter: 1, visit: 1}     # the first is the control
  strata: [married, has_ira]
  draws: 2000

variance:                     # without outcomes, it forecasts what the trial can detect
  effect_model: income        # with outcomes: how each effect varies with income,
  by: married                 # and each effect among the married and the others
  # outcomes: outcomes.csv
  # treatment: arm
  # outcome: [saved, debt]
