# A real trial with a time to an event: does financial aid keep released prisoners from arrest?
# The data are those of Rossi, Berk and Lenihan (1980). See data/SOURCES.md.
variance:
  units: ../data/released_prisoners.csv
  randomization: {kind: complete}
  treatment: arm
  control: no aid
  outcome: week
  event: arrest
  horizon: 52
