SELECT app, position, status, size, sealed FROM hookladder_deliveries
WHERE position >= $3 AND position < $4 AND ($6 IS NULL OR type = $6) AND ($7 IS NULL OR type LIKE $7)
  AND ($8 IS NULL OR webhook_hash = $8) AND ($9 IS NULL OR status = $9) AND ($10 IS NULL OR status = ANY ($10))
  -- The planner takes a webhook and its app for independent conditions. It would expect almost no rows, and read and
  -- sort all of the webhook's. So beside a webhook, the app's condition has a form that it expects every row to meet.
  AND ($5 IS NULL OR CASE WHEN $8 IS NULL THEN app = $5 ELSE (app = $5)::integer <> 0 END)
