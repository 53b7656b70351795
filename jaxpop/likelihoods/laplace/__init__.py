"""Laplace's method over a map's hidden path, which for a linear one is the Kalman filter."""
