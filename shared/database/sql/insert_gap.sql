INSERT INTO hookladder_gaps AS old VALUES ($1, $2, $3)
ON CONFLICT (since) DO UPDATE SET until = greatest(old.until, excluded.until), records = greatest(old.records, excluded.records)
