"""`osb prequalify`: a pool as a black box, under steps, signals and disturbances."""
