# A network experiment with spillovers. The data are simulated, with a direct effect of 3.
variance:
  units: ../data/farms_simulated.csv
  id: farm
  network: ../data/farm_links_simulated.csv
  randomization: {kind: bernoulli, probability: 0.25}
  contrast:                   # treated farms, against those that treatment never reached
    - z == 1
    - z == 0 and treated_neighbors == 0
  estimator: hajek
  model: land
  treatment: treated
  outcome: harvest
  simulate:                   # check the interval's coverage and power on guessed outcomes
    outcomes: [23 + 3 * land, 20 + 3 * land]
    draws: 1000
