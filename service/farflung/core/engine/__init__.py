"""From a request to an answer: plan, reduce, seed, improve, certify."""
