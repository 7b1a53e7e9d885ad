UPDATE {table} AS outbox SET error = ($2)[array_position($1, outbox.position)] WHERE position = ANY($1)
