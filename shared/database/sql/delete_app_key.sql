UPDATE hookladder_apps SET key = NULL WHERE id = $1 AND epoch = $2
