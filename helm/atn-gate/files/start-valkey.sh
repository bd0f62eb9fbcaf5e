#!/bin/sh
# Starts the bundled Valkey in the current folder. Arguments: a password file, then the server's own.
set -eu
umask 077

password=$(cat "$1")
if [ -z "$password" ]; then
  echo "$1 is empty" >&2
  exit 2
fi
shift

# The issuer saves each namespace's user in this file, which overrides `requirepass`. So the
# administrator's line is written anew at each start, and follows the Secret.
hash=$(printf %s "$password" | sha256sum | cut -d ' ' -f 1)
touch users.acl
{
  echo "user default on #$hash ~* &* +@all"
  sed '/^user default /d' users.acl
} >users.acl.new
mv users.acl.new users.acl

exec valkey-server --dir "$PWD" --aclfile "$PWD/users.acl" --appendonly yes --save '' "$@"
