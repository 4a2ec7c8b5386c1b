"""MinDist embeddings (Phillips and Tang): distances from fixed landmarks."""
