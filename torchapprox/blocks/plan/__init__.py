"""What a block is: its modules, read into the structs of native code, and watched for edits."""
