# `make floors`: the study, and sweeps of the errors that the fit does not know.
name: floors
floors:
  enabled: true
