"""The method: sample, train and reweight, until the evidence says stop."""
