"""What ``qiskit-weyl learn`` needs for IBM's devices. No other command contacts the service."""
