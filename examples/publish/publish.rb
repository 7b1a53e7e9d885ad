# frozen_string_literal: true

# Publishes one event over AMQP, with a confirm.
#
#   gem install bunny    (or: apt install ruby-bunny)
#   echo '{"type": "user.created", "id": "signup-7", "data": {"id": 7}}' | ruby publish.rb acme

require 'bunny'
require 'securerandom'

# Returns once the broker has the event on disk, and raises otherwise.
def publish(url, namespace, app_id, event)
  connection = Bunny.new(url).start
  channel = connection.create_channel
  channel.confirm_select
  # Hookladder declares the exchange, and a publisher may lack the right to.
  exchange = channel.topic("#{namespace}.events", no_declare: true)
  returned = false
  exchange.on_return { returned = true }

  # `message_id` is the id of an event that has none.
  exchange.publish(event, routing_key: app_id, persistent: true, mandatory: true, message_id: SecureRandom.uuid)
  raise 'RabbitMQ did not take the event' unless channel.wait_for_confirms && !returned
ensure
  connection&.close
end

# In your own code, the event is { type: …, id: …, data: … }.to_json.
event = $stdin.binmode.read
publish(ENV.fetch('HOOKLADDER_AMQP_URL'), ENV.fetch('HOOKLADDER_NAMESPACE', 'hookladder'), ARGV.fetch(0), event)
