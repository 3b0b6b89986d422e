"""The files that QUBIC's own software writes or reads."""
