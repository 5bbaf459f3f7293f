"""Tell the gel from whatever else is on a scan: the bed, a wedge, the edge of a film, a tear or a written label."""
