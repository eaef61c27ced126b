# frozen_string_literal: true

# Sends INCR for each key on standard input, and prints the reply or the error.
# Its argument is a file whose last statement makes the client. ../python/writers.py runs it.

db = instance_eval(File.read(ARGV.fetch(0)))
$stdout.sync = true
$stdin.each_line(chomp: true) do |key|
  puts db.incr(key)
rescue Redis::BaseError => e
  puts e.message.inspect
end
