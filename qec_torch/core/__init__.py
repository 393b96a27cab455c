"""The ground floor: errors, checks, array tools and the circuit tape. It imports nothing else of ours."""
