INSERT INTO hookladder_apps (id, epoch) VALUES ($1, $2) ON CONFLICT (id, epoch) DO UPDATE SET key = NULL, has_rows = true
