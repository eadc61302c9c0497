"""Running a job of several stages, and forecasting its cost."""
