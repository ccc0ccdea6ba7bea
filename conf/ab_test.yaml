# An A/B assignment under a budget, for effects that may vary with the covariates.
assign:
  units: ../data/households.csv
  id: household
  model: age + income + married + family_size + has_ira
  max_treated: 80
  # This gives the single best assignment. For randomization inference, add `draws: 2000`.
  time_limit: 20
