"""What a fit says will happen: predictions, forecasts and the outcomes of treatments."""
