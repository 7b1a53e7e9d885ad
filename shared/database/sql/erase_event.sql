-- It can still be found by its id, which is the first of its references $4.
WITH refs AS (DELETE FROM hookladder_refs WHERE hash = ANY ($4[2:]) AND position = $2 AND app = $1)
UPDATE hookladder_events SET refs = refs[:1], sealed = $5 WHERE app = $1 AND position = $2 AND sequence = $3
