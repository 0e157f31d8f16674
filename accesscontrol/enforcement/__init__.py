"""What the adapters share: showing, filtering and writing rows on a principal's behalf. It only asks the engine."""
