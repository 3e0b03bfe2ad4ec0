"""The cooperative's certificate authority: tokens, certificates, revocation and the broker's rules."""
