"""What a proof rests on: bounds on tubes and tails, and the verdict. It never imports the search's graphs."""
