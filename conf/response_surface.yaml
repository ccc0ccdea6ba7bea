# A response surface: the 14 runs from which a quadratic model predicts best.
design:
  factors:
    temperature: {min: 160, max: 220, levels: 7}
    minutes: {min: 20, max: 50, levels: 7}
    oven: [gas, electric]
  where: temperature < 220 or minutes < 45        # the rest would burn
  model: temperature * minutes + I(temperature**2) + I(minutes**2) + oven
  coded: true                 # numeric factors enter the model on [-1, 1]
  runs: 14
  criterion: I                # the best predictions, on average over the grid
