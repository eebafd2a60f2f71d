"""Linear operators, each with its exact adjoint. Cubes on the device are `[time or frequency, shot, receiver]`."""
