# A split plot: the furnace is set once for each of 4 loads, and each load holds 5 parts.
design:
  factors:
    furnace: [800, 850, 900]
    coating: [10, 20, 30]
  model: quadratic(furnace, coating)
  coded: true
  runs: 20
  blocks: {count: 4, variance_ratio: 1}     # loads vary about as much as the parts within one
  hard_to_change: [furnace]
