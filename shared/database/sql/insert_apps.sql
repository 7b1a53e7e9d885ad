INSERT INTO hookladder_apps (id, epoch, key) SELECT * FROM unnest($1, $2, $3) RETURNING number, id, epoch, key
