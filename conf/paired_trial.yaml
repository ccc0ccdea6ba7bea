# A paired trial: one class of each pair was treated. The data are simulated, with an effect of 4.
variance:
  units: ../data/classrooms_simulated.csv
  id: class
  randomization: {kind: complete, blocks: pair, treated: 1}
  estimator: difference_in_means
  treatment: treated
  outcome: score
