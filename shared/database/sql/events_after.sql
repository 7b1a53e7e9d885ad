SELECT app, position, sequence, size, sealed FROM hookladder_events WHERE position >= $3 AND app = $4 AND sequence > $5
