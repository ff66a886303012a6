"""The Kalman filter on matrices: its recursion, its fast likelihood and its diffuse start."""
