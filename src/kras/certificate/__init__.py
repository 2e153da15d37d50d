"""The two inequalities, the certificate file and its independent recheck."""
