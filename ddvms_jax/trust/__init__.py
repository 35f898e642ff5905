"""The expected error, the verdict and the advice, from the chosen recipe's back-tests."""
