"""Does this checkout give the seeded results of an earlier commit?"""
