"""The methods. Each gives the one loop a start and a step."""
