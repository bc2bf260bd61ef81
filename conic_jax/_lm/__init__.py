"""The least-squares engine: Levenberg-Marquardt steps that never see the model."""
