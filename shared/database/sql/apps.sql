SELECT number, id, epoch, key FROM hookladder_apps JOIN unnest($1, $2) wanted (id, epoch) USING (id, epoch)
