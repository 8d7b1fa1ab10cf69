"""The search for the cheapest run. It drives any `LocalSolver`, and knows neither a model nor a method."""
