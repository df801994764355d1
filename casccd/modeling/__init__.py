"""What a user writes: parameters, plants, controllers and the cost. Each checks itself when made."""
