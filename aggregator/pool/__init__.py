"""The homes of the pool: who is there, what each offers, and how reliably it has delivered."""
