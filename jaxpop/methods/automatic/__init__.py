"""`jp.fit` and `jp.maximize`: fast approximations propose, and exact likelihoods correct."""
