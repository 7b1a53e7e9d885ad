-- A row that changes is deleted and inserted again, as PostgreSQL would do for an update.
DELETE FROM hookladder_deliveries old USING unnest($1, $2) changed (position, id_hash)
WHERE old.id_hash = ANY ($2) AND old.id_hash = changed.id_hash AND old.position = changed.position AND old.position >= $3
