"""The installer's test of one device. Start reading at `trial.Trial`."""
