# `make qubic`: the study, and direct solves of a ladder of sizes up to the full instrument.
name: qubic
ladder:
  enabled: true
