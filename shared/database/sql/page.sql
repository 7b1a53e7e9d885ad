-- A page of at most $1 rows, which ends with the row that passes $2 bytes. The query for the rows comes from another file.
-- One extra row is fetched, to learn whether there is a next page. Rows with the same position stay together, so that the
-- position can be a cursor.
SELECT * FROM (
  SELECT *, count(*) OVER () AS found, rank() OVER listed AS rank,
    coalesce(sum(size) OVER (listed RANGE UNBOUNDED PRECEDING EXCLUDE GROUP), 0) AS bytes_before
  FROM ({rows} ORDER BY {order} FETCH FIRST ($1 + 1) ROWS WITH TIES) rows
  WINDOW listed AS (ORDER BY {order})
) counted
WHERE rank <= $1 AND bytes_before < $2
ORDER BY {order}
