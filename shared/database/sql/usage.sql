-- $4, $5 and $6 say whether to group by app, by type and by day. Hookladder's own events count only if they are asked for.
SELECT CASE WHEN $4 THEN app_id END, CASE WHEN $5 THEN type END, CASE WHEN $6 THEN day END,
  sum(events)::bigint, sum(succeeded)::bigint, sum(failed)::bigint, sum(attempts)::bigint, sum(bytes)::bigint
FROM hookladder_usage
WHERE day BETWEEN $2 AND $3 AND CASE WHEN $1 IS NULL THEN app_id <> '_system' ELSE app_id = $1 END
GROUP BY 1, 2, 3 ORDER BY 3, 1, 2 LIMIT $7
