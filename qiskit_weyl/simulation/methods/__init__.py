"""The estimator's methods: which engine gets which terms, and what the result is worth."""
