-- A page of at most $1 rows, which ends with the row that passes $2 bytes. The rows come from another file, and are one more
-- than that. Rows with the same position stay together, so that the position can be a cursor.
SELECT * FROM (
  SELECT *, count(*) OVER () AS found, rank() OVER listed AS rank,
    sum(octet_length(sealed)) OVER listed - octet_length(sealed) AS bytes_before
  FROM ({rows} ORDER BY {order} FETCH FIRST ($1 + 1) ROWS WITH TIES) rows
  WINDOW listed AS (ORDER BY {order})
) counted
WHERE rank <= $1 AND (bytes_before < $2 OR rank = 1)
ORDER BY {order}
