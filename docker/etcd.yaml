# For the etcd inside Milvus, which otherwise keeps every revision until it is full.
# The quota and the retention are those of Milvus's standalone_embed.sh.
auto-compaction-mode: revision
auto-compaction-retention: "1000"
quota-backend-bytes: 4294967296
listen-client-urls: http://0.0.0.0:2379
advertise-client-urls: http://0.0.0.0:2379
