-- `OFFSET 0` keeps the planner from reading a whole day in order of time, in the hope of an early match.
SELECT event.* FROM (
  SELECT DISTINCT app, position FROM (
    SELECT app, position FROM hookladder_refs
    WHERE hash = $6 AND position >= $3 AND position < $4 AND ($5 IS NULL OR app = $5)
    ORDER BY position DESC FETCH FIRST ($1 + 1) ROWS WITH TIES
  ) refs
) match, LATERAL (
  SELECT app, position, sequence, size, sealed FROM hookladder_events WHERE app = match.app AND position = match.position OFFSET 0
) event
