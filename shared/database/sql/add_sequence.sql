UPDATE hookladder_events SET later_sequences = later_sequences || $4 WHERE app = $1 AND position = $2 AND sequence = $3
