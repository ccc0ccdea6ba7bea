# Screening: which of 15 factors matter, in 32 runs, with no bias from two-factor interactions.
design:
  factors:
    temperature: [low, high]
    pressure: [low, high]
    stirring: [low, high]
    ph: [low, high]
    feed: [low, high]
    catalyst: [low, high]
    solvent: [low, high]
    moisture: [low, high]
    seeding: [low, high]
    cooling: [low, high]
    holding: [low, high]
    filter: [low, high]
    purge: [low, high]
    additive: [low, high]
    drying: [low, high]
  model: >
    temperature + pressure + stirring + ph + feed + catalyst + solvent + moisture
    + seeding + cooling + holding + filter + purge + additive + drying
  coding: effect
  runs: 32
