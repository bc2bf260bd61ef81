"""The drivers, which repeat the solvers' steps: on the host, compiled, in lanes or in a kernel."""
