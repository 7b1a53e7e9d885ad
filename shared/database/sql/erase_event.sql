WITH refs AS (DELETE FROM hookladder_refs WHERE hash = ANY ($4) AND position = $2 AND app = $1)
UPDATE hookladder_events SET refs = '{}', sealed = $5 WHERE app = $1 AND position = $2 AND sequence = $3
