#!/bin/bash
# Make a key and a certificate that a scheduler, its workers and its clients share, and the Dask
# settings that require them. Whoever can read the directory can run code on the cluster.
#
#   cluster/make-tls.sh ~/dask-tls && export DASK_CONFIG=~/dask-tls
set -euo pipefail
umask 077
mkdir -p "$1"
cd "$1"
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 365 \
    -subj /CN=dask -keyout key.pem -out cert.pem 2>/dev/null
cat >tls.yaml <<END
distributed:
  comm:
    require-encryption: true
    default-scheme: tls
    tls:
      ca-file: "$PWD/cert.pem"
      scheduler: {cert: "$PWD/cert.pem", key: "$PWD/key.pem"}
      worker: {cert: "$PWD/cert.pem", key: "$PWD/key.pem"}
      client: {cert: "$PWD/cert.pem", key: "$PWD/key.pem"}
END
